"""Are the verdicts right? Seeded problems in awkward dress, against an independent judge.

Each seed is a problem of its own. Every third runs for ever, one in twenty is a receding loop, and
the others have a horizon of up to three steps. `dice`, `chains`, `regions` and `cases` draw a
problem in plain, well-scaled numbers. `loops`, `worst_cases`, `long_run`, `program` and `oracle`
solve it. None of those imports the package. `disguises` and `models` state it as a user might,
`stepping` runs the controller, `judge` compares, and `trials` and `receding` conduct one seed.

What is judged
--------------
Guarantees
    The controller is saved, loaded again and stepped on the plant's own equations: along every mode
    path, or for ever until its gains are identified, from which stability and the long-run moments
    follow exactly. Its worst cases over the sets as they were drawn must keep each bound.
The optimum, "infeasible" and "unbounded"
    Against a conic program over the same class of policies, with integers enumerated. No cost may
    be below that program's. Where the package says `exact` and the program has the true worst
    case, they must agree.
Changes between solves, and far sides of sets
    As above. Where that settles no optimum, the package's answer must equal its own answer for a
    model built afresh, without the far sides. That shows consistency, and not optimality.
`verify`
    It must refute no optimal design, pass no bound that spoiled offsets plainly break, and on a
    finite horizon notice a gross fault in `Run.step`.
Receding loops
    Every step must be solved, and four of them are judged as designs.

What is not
-----------
* An expansion that is only sufficient may cost any amount more, or be infeasible.
* The adversary is a sample, and may miss a violation, under a radius, under a disturbance that
  reacts to the modes, for a quadratic over a cut ellipsoid, and for maxima and CVaR over an
  ellipsoid or with noise. For ever it is one under any disturbance, except for linear forms and
  covariances with one mode.
* A chance constraint is judged by its documented rule, mean + κ·deviation, and not by its risk.
* With a rare mode, a cost that is too low is not held against a controller that keeps its bounds.
* With several modes, `verify` is given no faults beside a far origin in the bounds.
* Duals, `Baseline.lqg` and large problems are not tried, nor stock HiGHS on rare modes.
* The program is solved by Clarabel too, and a case that it does not settle is drawn again.
"""
