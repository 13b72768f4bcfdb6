"""Steps read inputs, call tdg and write outputs; `tdg_tasks.prefect_tasks` makes each a task.

A step is `step(job, *references, **index)`. Only `prefect_tasks` and `wrapping` import Prefect,
so that `--direct` runs the same steps without it.
"""
