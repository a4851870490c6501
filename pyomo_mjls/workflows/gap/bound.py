def optimality_gap():
    pass
