"""The paper's estimator: least squares in each cell, then completion from the body and arms."""
