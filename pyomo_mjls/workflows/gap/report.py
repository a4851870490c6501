class Gap:
    pass
