# Alerts for one jiq cluster. The names of its scrape jobs must start with "jiq".
# make_alerts.py writes this file from cli/jiq_cli/status/definitions.toml.
groups:
- name: jiq
  rules:
  - alert: JiqNoDispatcher
    expr: absent(jiq_ready == 1)
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: No dispatcher is running with a usable worker.
      description: Start the dispatchers, or check that their --admin addresses can be reached.
  - alert: JiqNoMajority
    expr: jiq_majority == 0
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.instance }} has no majority for its strict cap, so requests wait.'
      description: Bring the other dispatchers back. If one is gone for good, take it out of --peer and
        send SIGHUP.
  - alert: JiqNoWorker
    expr: max by (pool) (jiq_pool_workers) == 0 and sum by (pool) (rate(jiq_pool_rejected_requests_total[2m]))
      > 0
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: Requests for {{ $labels.pool }} find no worker.
      description: Start or restore a worker, or mend the apps that fail their health checks.
  - alert: JiqPolicyFailed
    expr: sum(rate(jiq_rejected_requests_total{reason="policy_failed"}[2m])) > 0
    labels:
      severity: critical
    annotations:
      summary: The policy raises errors, and those requests get 500.
      description: Switch to another policy. The dispatcher's log has the traceback.
  - alert: JiqShedding
    expr: sum by (reason) (rate(jiq_rejected_requests_total{reason=~"queue_full|queue_timeout|overloaded|buffer_full"}[2m]))
      > 0
    for: 3m
    labels:
      severity: critical
    annotations:
      summary: Requests are shed with 503 ({{ $labels.reason }}).
      description: Add workers, or raise that limit.
  - alert: JiqTooManyConnections
    expr: rate(jiq_refused_requests_total{reason="too_many_connections"}[5m]) > 0 or rate(jiq_router_rejected_flows_total{reason=~"too.many.connections"}[5m])
      > 0
    for: 1m
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.instance }} refuses connections at --max-connections.'
      description: Raise --max-connections, or add dispatchers.
  - alert: JiqErrors
    expr: sum(rate(jiq_route_errors_total[5m])) / sum(rate(jiq_route_requests_total[5m])) > 0.01
    for: 2m
    labels:
      severity: critical
    annotations:
      summary: '{{ $value | humanizePercentage }} of requests fail at a worker.'
      description: Look at the app's log, and at `reason` in the access log.
  - alert: JiqProcessDown
    expr: up{job=~"jiq.*"} == 0
    for: 1m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }} at {{ $labels.instance }} does not answer.'
      description: Look at the log and the machine, and start the process again.
  - alert: JiqCrashLoop
    expr: max(jiq_workers_crash_looping) > 0
    labels:
      severity: warning
    annotations:
      summary: '{{ $value }} workers fail and come back again and again.'
      description: Drain what keeps failing, and look at the app's log.
  - alert: JiqProcessGone
    expr: floor(quantile_over_time(0.5, (count by (job) (up{job=~"jiq.*"}))[30m:1m])) - ( count by (job)
      (up{job=~"jiq.*"}) or 0 * max_over_time((count by (job) (up{job=~"jiq.*"}))[15m:1m]) ) > 0
    for: 1m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }} has {{ $value }} fewer processes than it had.'
      description: Look at the log and the machine, and start the process again.
  - alert: JiqProcessRestarting
    expr: changes(process_start_time_seconds{job=~"jiq.*"}[15m]) > 2
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.job }} at {{ $labels.instance }} keeps restarting.'
      description: Look at the log, and at the machine's memory.
  - alert: JiqWorkersOutOfService
    expr: max( sum by (instance) (jiq_workers{health=~"ejected|stalled|unreachable|unavailable"}) / sum
      by (instance) (jiq_workers) ) > 0.25
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: '{{ $value | humanizePercentage }} of workers are unhealthy, drained or ejected.'
      description: Start the app if it is down, or else look at its log and at --health-path.
  - alert: JiqWorkersEjected
    expr: max(increase(jiq_ejections_total[10m])) > 2
    labels:
      severity: warning
    annotations:
      summary: Workers are ejected again and again for failing. The status page names them.
      description: Look at the app's log. A worker that recovers is let in again.
  - alert: JiqPoliciesDiffer
    expr: count(count by (policy) (jiq_policy_info)) > 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: The dispatchers run {{ $value }} different policies.
      description: Switch them all to one, with the status page or `jiq policy`.
  - alert: JiqBackendsDiffer
    expr: max(jiq_peers_disagreeing) > 0
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: Dispatchers that share backends differ in backends, slots or strictness.
      description: Give every dispatcher the same --backend, --slots and --strict, and send SIGHUP.
  - alert: JiqPeersSilent
    expr: jiq_peers_silent > 0
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.instance }} does not hear {{ $value }} of its peers.'
      description: Check the network between the dispatchers. Take one that is gone for good out of --peer.
  - alert: JiqDispatcherNotReady
    expr: jiq_ready == 0
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.instance }} has no usable worker, or is still draining.'
      description: A drain ends with its last request. Otherwise, check the workers' --dispatcher and
        the secret.
  - alert: JiqTenantOverBudget
    expr: sum by (reason) (rate(jiq_rejected_requests_total{reason=~"request_budget|token_budget"}[2m]))
      > 0
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Tenants are refused with 429 ({{ $labels.reason }}). The status page names them.
      description: Slow the client down, or raise the budget in [tenants] and send SIGHUP.
  - alert: JiqTenantOverShare
    expr: sum by (reason) (rate(jiq_rejected_requests_total{reason=~"over_share|max_slots"}[2m])) > 0
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Tenants are refused with 429 ({{ $labels.reason }}). The status page names them.
      description: Slow the client down, add workers, or raise the tenant's weight or max-slots.
  - alert: JiqLongWaits
    expr: sum(rate(jiq_request_wait_seconds_sum[5m])) / sum(rate(jiq_request_duration_seconds_sum[5m]))
      > 0.5
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Requests spend longer waiting for a slot than being served.
      description: Add workers.
  - alert: JiqSaturated
    expr: max(jiq_worker_jobs / (jiq_worker_slots > 0)) > 2
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: Workers hold over twice as many requests as slots.
      description: Add workers, or raise --slots.
  - alert: JiqReloadFailed
    expr: increase(jiq_reloads_total{result="failed"}[15m]) > 0
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.instance }} refused its new configuration, and runs on the old one.'
      description: The log says why. Mend the file, try it with `jiq check`, and send SIGHUP again.
  - alert: JiqFileDescriptorsLow
    expr: process_open_fds{job=~"jiq.*"} / process_max_fds > 0.8
    for: 1m
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.instance }} has {{ $value | humanizePercentage }} of its files open.'
      description: Raise `ulimit -n`.
  - alert: JiqLogLinesDropped
    expr: increase(jiq_access_log_dropped_lines_total[10m]) > 0
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.instance }} drops lines of its access log.'
      description: Make room on the access log's disk, or move the log to a faster one.
  - alert: JiqRouterCannotReachDispatcher
    expr: jiq_router_dispatcher_ready == 0
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: The router {{ $labels.instance }} sends nothing to {{ $labels.dispatcher }}.
      description: Check that dispatcher, and the network between the two.
  - alert: JiqControlLinksDown
    expr: jiq_agent_links == 0
    for: 1m
    labels:
      severity: warning
    annotations:
      summary: The workers at {{ $labels.instance }} are linked to no dispatcher.
      description: Check their --dispatcher, the secret and the network.
  - alert: JiqTokensLost
    expr: sum(rate(jiq_agent_lost_tokens_total[2m])) > 0.1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: Tokens keep being lost.
      description: Look for a failing network, or for stalling dispatchers.
  - alert: JiqRetryBudgetSpent
    expr: sum(rate(jiq_retries_denied_total[5m])) > 0
    for: 2m
    labels:
      severity: warning
    annotations:
      summary: So many connections to workers break that not every request is tried again.
      description: Find the workers whose connections break, or raise --retry-budget.
  - alert: JiqBackendTimeouts
    expr: sum(increase(jiq_failed_attempts_total{reason="timed_out"}[15m])) > 2
    labels:
      severity: warning
    annotations:
      summary: Workers stay silent for longer than --response-timeout.
      description: Look at the apps, or raise --response-timeout.
  - alert: JiqControlLinksRefused
    expr: increase(jiq_control_link_errors_total[10m]) > 5
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.instance }} keeps closing control links ({{ $labels.reason }}).'
      description: Look for a stranger, or for a worker with the wrong secret or version.
  - alert: JiqStrangersAtWorkers
    expr: increase(jiq_agent_strangers_total[10m]) > 5
    labels:
      severity: warning
    annotations:
      summary: Requests reach the workers at {{ $labels.instance }} from no dispatcher.
      description: Find who calls the workers directly, and check the dispatchers' secret.
  - alert: JiqMalformedRequests
    expr: sum by (reason) (rate(jiq_refused_requests_total{reason!="too_many_connections"}[5m])) > 1
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: Many requests are refused for their form, size or pace ({{ $labels.reason }}).
      description: Find the client in the access log.
