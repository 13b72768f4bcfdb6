"""One Prefect task per stage."""

from tdg import pipeline as stages
from tdg_tasks import evaluating, predicting, publishing, reading, transferring
from tdg_tasks.caching import stage_step
from tdg_tasks.wrapping import as_task

ingest = as_task(reading.ingest)
screen = as_task(stage_step(stages.screen))
ols = as_task(stage_step(stages.ols))
svd = as_task(stage_step(stages.svd))
gamma = as_task(stage_step(stages.gamma))
assemble = as_task(stage_step(stages.assemble))
refine = as_task(stage_step(stages.refine))
select = as_task(stage_step(stages.select))
publish = as_task(publishing.publish)

predict = as_task(predicting.predict)

transfer = as_task(transferring.transfer)
publish_transfer = as_task(transferring.publish)

trial = as_task(evaluating.trial)
compare = as_task(evaluating.compare)
