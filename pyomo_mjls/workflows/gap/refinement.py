def refine():
    pass
