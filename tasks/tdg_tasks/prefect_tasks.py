"""One Prefect task per stage."""

from tdg.stages import ols as ols_stage
from tdg.stages import refine as refine_stage
from tdg.stages import screen as screen_stage
from tdg.stages import select as select_stage
from tdg.stages import spectral
from tdg_tasks import evaluating, predicting, publishing, reading, transferring
from tdg_tasks.caching import stage_step
from tdg_tasks.wrapping import as_task

ingest = as_task(reading.ingest)
screen = as_task(stage_step(screen_stage.screen))
ols = as_task(stage_step(ols_stage.ols))
svd = as_task(stage_step(spectral.svd))
gamma = as_task(stage_step(spectral.gamma))
assemble = as_task(stage_step(spectral.assemble))
refine = as_task(stage_step(refine_stage.refine))
select = as_task(stage_step(select_stage.select))
publish = as_task(publishing.publish)

predict = as_task(predicting.predict)

transfer = as_task(transferring.transfer)
publish_transfer = as_task(transferring.publish)

trial = as_task(evaluating.trial)
compare = as_task(evaluating.compare)
