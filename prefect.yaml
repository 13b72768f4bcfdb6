# Deployments for a team's own Prefect server and a work pool named tdg. See docs/operations.md.
# Install tdg where the worker runs: entry points are module paths, so no code is pulled.
name: tdg
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $TDG_WORKSPACE }}"  # on the worker: relative paths and runs/ start here

deployments:
  - name: pool-fit
    entrypoint: tdg_flows.fit.fit
    work_pool: {name: tdg}

  - name: pool-predict
    entrypoint: tdg_flows.predict.predict
    work_pool: {name: tdg}

  - name: nightly
    entrypoint: tdg_flows.batch.batch
    work_pool: {name: tdg}
    parameters:
      configs: ["configs/*.toml"]
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
