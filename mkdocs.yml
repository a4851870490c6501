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
  - Guides:
      - Describe a plant: guides/describe-a-plant.md
      - Describe the uncertainty: guides/describe-the-uncertainty.md
      - State costs and limits: guides/state-costs-and-limits.md
      - Choose a policy: guides/choose-a-policy.md
      - Feed back the state: guides/feed-back-the-state.md
      - Come near the optimum: guides/come-near-the-optimum.md
      - Run for long, or for ever: guides/run-for-ever.md
      - Compose a model: guides/compose-a-model.md
      - Verify a design: guides/verify-a-design.md
      - Run a controller: guides/run-a-controller.md
  - Look up:
      - Troubleshooting: troubleshooting.md
      - Solvers: solvers.md
      - Performance: performance.md
      - File format: file-format.md
      - Reference: reference.md
  - Inside:
      - Mathematics: mathematics.md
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
