"""Runs a Thresher job once a day. docs/scheduling.md explains the variables that it reads."""

import os
import sys
from contextlib import redirect_stderr
from datetime import UTC, datetime

from airflow.providers.standard.operators.python import PythonOperator
from airflow.sdk import DAG, get_current_context

import thresher

try:
    from airflow.sdk import CronTriggerTimetable
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:  # The first releases of Airflow 3 have these elsewhere.
    from airflow.exceptions import AirflowFailException
    from airflow.timetables.trigger import CronTriggerTimetable

FIRST_DAY = os.environ.get("THRESHER_FIRST_DAY")


def submit() -> dict[str, object]:
    job = os.environ.get("THRESHER_JOB")
    if not job:
        raise AirflowFailException("THRESHER_JOB is not set. Set it to the job file's path wherever tasks run.")
    run = get_current_context()["dag_run"]
    cluster = os.environ.get("THRESHER_CLUSTER") or None
    try:
        # Airflow logs each line of stderr as an error, and these are progress.
        with redirect_stderr(sys.stdout):
            report = thresher.submit(
                job,
                # A run that is triggered by hand may have no logical date.
                date=run.logical_date or run.run_after,
                input=os.environ.get("THRESHER_INPUT") or None,
                output=os.environ.get("THRESHER_OUTPUT") or None,
                cluster=cluster,
                # If this task is killed, its run goes on, and the next try follows it.
                run_key=f"{run.dag_id}/{run.run_id}" if cluster else None,
            )
    except (thresher.GateError, thresher.UsageError) as error:
        # The same input and job file would fail again, and raise the job's alert again.
        raise AirflowFailException(str(error)) from None
    return {"run": report.run, "rejected": {name: source.rejected for name, source in report.sources.items()}}


with DAG(
    dag_id="thresher_daily",
    # With this timetable the logical date is the day on which the run starts, which is what --date means.
    schedule=CronTriggerTimetable("15 2 * * *", timezone="UTC"),
    start_date=datetime.fromisoformat(FIRST_DAY).replace(tzinfo=UTC) if FIRST_DAY else None,
    catchup=bool(FIRST_DAY),
    max_active_runs=1,
    tags=["thresher"],
) as dag:
    # One run at a time writes an output. A backfill ignores the DAG's limit on runs, but not this one.
    PythonOperator(task_id="submit", python_callable=submit, retries=2, max_active_tis_per_dag=1)
