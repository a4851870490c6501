site_name: pyomo-mjls
site_description: Robust affine feedback policies for Markov jump linear systems, as Pyomo blocks

theme:
  name: material
  font: false  # the site loads nothing from other hosts
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Examples: examples.md
  - State a problem:
      - Bring your data: guides/bring-your-data.md
      - Choose a policy: guides/choose-a-policy.md
      - Choose a set: guides/choose-a-set.md
      - Choose a specification: guides/choose-a-specification.md
      - Keep limits on every path: guides/limits-on-every-path.md
      - Come near the optimum: guides/come-near-the-optimum.md
      - Choose what the gains react to: guides/choose-what-to-purify.md
      - Compose a model: guides/compose-a-model.md
      - Make integer decisions: guides/make-integer-decisions.md
  - Harder plants:
      - Control an unstable plant: guides/control-an-unstable-plant.md
      - Modes seen late or never: guides/hidden-modes.md
      - Design for an uncertain chain: guides/uncertain-chains.md
      - Design over a long horizon: guides/long-horizons.md
      - Feed back the state: guides/feed-back-the-state.md
      - Run for ever: guides/run-for-ever.md
  - Use the result:
      - Verify a design: guides/verify-a-design.md
      - Run a controller: guides/run-a-controller.md
      - Simulate and plot: guides/simulate-and-plot.md
      - Receding horizon: guides/receding-horizon.md
      - Run a study: guides/run-a-study.md
      - Troubleshooting: troubleshooting.md
  - Look up:
      - Conventions: conventions.md
      - Solvers: solvers.md
      - Performance: performance.md
      - File format: file-format.md
      - Reference: reference.md
  - Inside:
      - Mathematics: mathematics.md
      - Envelopes: envelopes.md
      - Cells: cells.md
      - Moments: moments.md
      - Riccati sweeps: riccati.md
      - The stagewise sweep: stagewise.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^(entrywise|excess|nargs|of|pieces|require_trajectory|with_values)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
