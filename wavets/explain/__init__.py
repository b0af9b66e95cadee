"""Influence: the gradient of a prediction with respect to each observation before it.

That is the sense of Finkelstein (2017), chapter 4. It is not attribution to training examples.
"""
