"""The stored form of a model: `model.json`, which points into `arrays.parquet`.

The keys in these schemas are the format. A field of the model may be renamed or reshaped freely,
as long as its schema goes on writing and reading the same keys.
"""

FORMAT_VERSION = 3
