"""Steps read inputs, call tdg and write outputs; `wrapping.submit` makes each a Prefect task.

A step is `step(job, *references, **index)`. Only `wrapping` imports Prefect, so that `--direct`
runs the same steps without it.
"""
