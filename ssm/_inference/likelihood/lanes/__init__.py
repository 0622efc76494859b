"""A search for models whose likelihood and slopes are compiled for eight trials at once.

The model gives an `Objective`: rows of parameters to their log-likelihoods and slopes. Up to eight starts then climb
side by side for the price of one, and the Hessian takes an eighth as many passes as there are parameters.
"""
