"""`hoqst submit`: `hoqst run`, or `hoqst fit` if the file has [fit], as a batch job of its own."""

import argparse
import os
import sys

import numpy as np

from hoqst_hpc.cli.run import store_path
from hoqst_hpc.clusters.driver_job import DriverJob
from hoqst_hpc.clusters.memory import check_fit
from hoqst_hpc.clusters.profiles import load_profile
from hoqst_hpc.store.files import log_folder
from hoqst_hpc.sweeps.driver import rehearse_study
from hoqst_hpc.sweeps.plan import make_plan
from hoqst_hpc.workflow.load import load_workflow


def submit(arguments: argparse.Namespace) -> int:
    workflow = load_workflow(arguments.file, arguments.settings, for_fit=True)
    store, profile = store_path(arguments.out), load_profile(arguments.profile)
    # The job runs in this folder, so names keep their meaning; "./" keeps one from being an option.
    file = os.path.join(".", arguments.file) if arguments.file.startswith("-") else arguments.file
    passed = [file, f"--out={store}", f"--profile={profile.path}"]
    passed += [f"--set={setting}" for setting in arguments.settings]
    passed += [f"--workers={arguments.workers}"] * bool(arguments.workers)
    passed += ["--overwrite"] * arguments.overwrite + ["--retry-failed"] * arguments.retry_failed
    job = DriverJob(profile, passed, log_folder(store), "fit" if workflow.fitting else "run")
    # A slip should show now, not when the job has waited its turn.
    with workflow.named_in_errors():
        if arguments.dry_run:
            plan = make_plan(workflow.first_study())
        elif workflow.fitting:
            from hoqst_hpc.steering.fit import rehearse_fit

            rehearse_fit(workflow.study, workflow.fitting, store, overwrite=arguments.overwrite)
            plan = make_plan(workflow.first_study())
        else:
            study = workflow.first_study()
            study = study if arguments.overwrite else workflow.stored_study(store)
            plan = rehearse_study(study, store, overwrite=arguments.overwrite)
    tasks = plan.units(plan.groups(np.arange(plan.layout.axes.size))[0])
    # The later rounds of a fit or a refinement may have more.
    check_fit(
        profile,
        plan.memory_bytes,
        sys.maxsize if workflow.fitting or workflow.refinement else tasks,
    )
    if arguments.dry_run:
        print("\n".join(f"# ==== {name} ====\n{text}" for name, text in job.preview().items()))
        return 0
    job_id, log = job.submit()
    print(job_id)
    print(f"Submitted. You can log out; the driver's log is {log}", file=sys.stderr)
    return 0
