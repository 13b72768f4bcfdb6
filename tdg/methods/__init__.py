"""The statistics behind the stages: one module for each estimator or test."""
