"""The kinds of prediction. Each is weighed, calibrated and reported by the split like it."""

KINDS = ROWS, SUBJECTS, CELLS, CELLS_AND_SUBJECTS, LEVELS, FORECASTS = (
    "new rows",  # in a cell with rows, of a known subject if subjects recur
    "new subjects",  # in a cell with rows
    "unseen cells",
    "new subjects in unseen cells",
    "new levels",
    "the next period",
)
