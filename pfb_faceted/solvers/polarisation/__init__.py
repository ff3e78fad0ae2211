"""Q and U together, or V, by the default solver, once I is known.

The solver sees each parameter of each band as a band of its own, which is called a plane here. A
band's planes follow one another, so the joint priors act on Q and U alike.
"""
