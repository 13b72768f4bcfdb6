"""The data sets of SPSS, Stata, SAS and R, which declare their types, labels and missing codes."""
