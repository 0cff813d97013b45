use std::sync::Arc;

use ballista_core::serde::protobuf::{ShuffleWritePartition, SuccessfulTask, TaskStatus, task_status};
use ballista_core::serde::scheduler::ExecutorMetadata;
use ballista_scheduler::state::execution_graph::{ExecutionGraph, StaticExecutionGraph, create_task_info};
use datafusion::physical_plan::union::UnionExec;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use thresher_common::plan::{Parallelism, exchange, work_list};
use thresher_node::cluster::session_config;
use thresher_node::workarounds::ShuffleReads;

use super::*;
use crate::service::audit::AuditLog;
use crate::service::running_plan::block_locations;

fn work_list_of(tasks: usize) -> Plan {
    work_list(&vec![0; tasks], |_| 1, &Parallelism { slots: tasks, task_bytes: None }).unwrap()
}

fn worker(id: &str) -> ExecutorMetadata {
    let (id, host) = (id.to_owned(), String::new());
    ExecutorMetadata { id, host, port: 0, grpc_port: 0, specification: Default::default(), os_info: Default::default() }
}

fn blocks(attempt: u32, partitions: &[usize]) -> Vec<ShuffleWritePartition> {
    let block = |&partition: &usize| ShuffleWritePartition {
        partition_id: partition as u64,
        num_rows: 1,
        file_id: Some(attempt.into()),
        ..Default::default()
    };
    partitions.iter().map(block).collect()
}

/// A canary: this bug is the reason for our own graph.
#[test]
fn ballistas_graph_keeps_the_output_of_a_stage_that_it_runs_again() {
    let (id, plan, config) = (JobId::from("plan".to_owned()), exchange(work_list_of(2), 2).unwrap(), session_config(2));
    let planner = &mut DefaultDistributedPlanner::new();
    let mut graph = StaticExecutionGraph::new("", &id, "", "", plan, 0, Arc::new(config), planner, None).unwrap();
    let run_task = |graph: &mut StaticExecutionGraph, worker_id: &str| {
        let stage = graph.fetch_running_stage(&[]).unwrap();
        let (task_id, partitions) = (stage.task_infos.len(), stage.pending.next_slice(1));
        let written = blocks(task_id as u32, if stage.stage_id == 1 { &[0, 1] } else { &partitions });
        stage.task_infos.push(create_task_info(worker_id.to_owned(), task_id));
        stage.task_infos[task_id].global_input_partition_ids = partitions;
        let success = SuccessfulTask { executor_id: worker_id.to_owned(), partitions: written, ..Default::default() };
        let status = TaskStatus {
            task_id: task_id as u32,
            stage_id: stage.stage_id as u32,
            stage_attempt_num: stage.stage_attempt_num as u32,
            status: Some(task_status::Status::Successful(success)),
            ..Default::default()
        };
        graph.update_task_status(&worker(worker_id), vec![status], 5, 5).unwrap();
    };

    // Each worker runs half of the first stage, and one that survives runs half of the second.
    ["lost", "survivor", "survivor"].into_iter().for_each(|worker_id| run_task(&mut graph, worker_id));
    graph.reset_stages_on_lost_executor("lost").unwrap();
    while !graph.is_successful() {
        run_task(&mut graph, "survivor");
    }
    let partitions: Vec<usize> = graph.output_locations().iter().map(|block| block.partition_id.partition_id).collect();
    assert_eq!(
        partitions,
        [0, 0, 1],
        "Ballista now drops the output of a stage that it runs again: see whether its `ExecutionGraph` can replace `service/graph`"
    );
}

/// Tasks start, run twice at once, end, fail and lose their workers in any order. The audit shares no state with the graph.
#[test]
fn every_block_is_read_once_whatever_is_lost() {
    let id = JobId::from("plan".to_owned());
    let union =
        UnionExec::try_new(vec![exchange(work_list_of(3), 2).unwrap(), exchange(work_list_of(2), 3).unwrap()]).unwrap();
    let (plan, config) = (exchange(exchange(union, 3).unwrap(), 2).unwrap(), session_config(2));
    let mut repeated = 0;
    for seed in 0..200 {
        let mut random = StdRng::seed_from_u64(seed);
        let mut graph = StageGraph::new(&id, plan.clone(), ConfigOptions::clone(config.options())).unwrap();
        let (mut audit_log, mut workers, mut faults) = (AuditLog::default(), [0, 1, 2], seed % 8);
        // Superseded attempts stay here, and so report late.
        let mut running: Vec<(TaskAttempt, String)> = Vec::new();
        let result = loop {
            let (worker_index, stages) = (random.random_range(0..workers.len()), graph.stages.len());
            let straggler = graph.lone_attempts(&workers[worker_index].to_string()).min().map(|(_, task)| task);
            let pending = graph.next_task(Instant::now(), Seat { index: worker_index, count: workers.len() });
            match (random.random_range(0..20), pending.or(straggler)) {
                (0, _) if faults > 0 => {
                    graph.lose_worker(&workers[worker_index].to_string()).unwrap();
                    (workers[worker_index], faults) = (workers[worker_index] + 3, faults - 1);
                }
                (1, _) if faults > 0 => {
                    graph.discard_output(random.random_range(1..=stages)).unwrap();
                    faults -= 1;
                }
                (2, _) if !running.is_empty() => graph.retry(running.remove(0).0.id),
                (3..11, Some(task)) => {
                    let worker_id = workers[worker_index].to_string();
                    let attempt = graph.start(task, &worker_id).unwrap();
                    audit_log.record_start(&attempt);
                    running.push((attempt, worker_id));
                }
                _ if !running.is_empty() => {
                    let (attempt, worker_id) = running.swap_remove(random.random_range(0..running.len()));
                    let (task_plan, outputs) = crate::service::running_plan::restrict_to_task(&attempt).unwrap();
                    let mut reads = ShuffleReads::default();
                    reads.watch(task_plan).unwrap();
                    let written = blocks(attempt.id, &outputs);
                    audit_log.record_finish(attempt.id, &written, reads.into_reads());
                    graph
                        .finish(
                            attempt.id,
                            block_locations(&id, attempt.task.stage, attempt.id, &worker(&worker_id), &written),
                        )
                        .unwrap();
                }
                (_, next) => assert!(next.is_some() || graph.result().is_some(), "seed {seed} is stuck"),
            }
            if let Some(result) = graph.result().filter(|_| faults == 0) {
                break result;
            }
        };
        assert_eq!(audit_log.audit(&graph.result_read(&result)), Ok(()), "seed {seed}");
        assert!(result.iter().all(|block| workers.contains(&block.executor_meta.id.parse().unwrap())), "seed {seed}");
        repeated += usize::from(!graph.take_superseded().is_empty());
    }
    assert!(repeated > 20, "only {repeated} seeds had a stage start again");
}
