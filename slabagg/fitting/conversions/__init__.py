"""The paper's conversions of an online learner to a batch predictor. A default fit uses none of them."""
