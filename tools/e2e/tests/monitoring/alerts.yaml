# Input for `promtool test rules`. The series are synthetic, because some failures take too long to
# cause.
rule_files: [../../../../charts/leafward/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: leafward_operator_leader, values: 0x60}
      - {series: 'leafward_topology_nodes{topology="t"}', values: 3x60}
      - {series: 'leafward_topology_ready_nodes{topology="t"}', values: 2x60}
      - {series: 'leafward_operator_objects{kind="Rule", state="stalled"}', values: 1x60}
      - {series: 'leafward_operator_blocked_objects{kind="Rule"}', values: 1x60}
      - {series: 'leafward_manifests_failing{agent="a"}', values: 1x60}
      - {series: 'leafward_link_up{agent="a"}', values: 0x60}
      - {series: 'leafward_agent_congested{agent="a"}', values: 1x60}
      - {series: 'leafward_sinks_failing{agent="a"}', values: 1x60}
      - {series: 'leafward_disk_failing{agent="a"}', values: 1x60}
      - {series: 'leafward_events_dropped_total{agent="a"}', values: 0+5x60}
      - {series: 'leafward_readings_refused_total{agent="a"}', values: 0+1x60}
      - {series: 'leafward_event_delay_seconds_bucket{rule="r", le="5.0"}', values: 0+90x60}
      - {series: 'leafward_event_delay_seconds_bucket{rule="r", le="10.0"}', values: 0+100x60}
      - {series: 'leafward_event_delay_seconds_bucket{rule="r", le="+Inf"}', values: 0+100x60}
      - {series: 'leafward_link_clock_offset_seconds{agent="a"}', values: -20x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples: [{labels: '{alertname="LeafwardEventsDropped"}', value: 1}]
      - expr: count(count by (alertname) (ALERTS{alertstate="firing"}))
        eval_time: 45m
        exp_samples: [{labels: "{}", value: 13}]
  - interval: 1m
    input_series:
      - {series: leafward_operator_leader, values: 1x60}
      - {series: 'leafward_mqtt_connected{agent="a"}', values: 0x60}
      - {series: 'leafward_mqtt_connected{agent="b", version="5"}', values: 1x60}
      - {series: 'leafward_mqtt_sensors_failing{agent="b"}', values: 2x60}
    promql_expr_test:
      - {expr: 'ALERTS{alertstate="firing"}', eval_time: 2m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="LeafwardBrokerDown"}', value: 1}
          - {labels: '{alertname="LeafwardSensorFailing"}', value: 1}
  - interval: 1m
    input_series:
      - {series: leafward_operator_leader, values: 1x60}
      - {series: 'leafward_rule_failing{agent="a", rule="r"}', values: 0x5 1x3 0x50}
      - {series: 'leafward_rule_stops_total{agent="a"}', values: 0x5 1x54}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 4m, exp_samples: []}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="LeafwardRuleFailing"}', value: 1}
          - {labels: '{alertname="LeafwardRuleStopped"}', value: 1}
      - {expr: ALERTS, eval_time: 30m, exp_samples: []}
  # The faults that a Scenario injects must not fire an alert.
  - interval: 1m
    input_series:
      - {series: leafward_operator_leader, values: 1x60}
      - {series: 'leafward_operator_objects{kind="Scenario", state="stalled"}', values: 1x60}
      - {series: 'leafward_link_up{scenario="s"}', values: 0x60}
      - {series: 'leafward_agent_congested{scenario="s"}', values: 1x60}
      - {series: 'leafward_events_dropped_total{scenario="s"}', values: 0+5x60}
      - {series: 'leafward_link_clock_offset_seconds{scenario="s"}', values: 20x60}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 45m, exp_samples: []}
  - interval: 1m
    input_series:
      - {series: leafward_operator_leader, values: 1x60}
      - {series: 'leafward_sink_events_set_aside_total{agent="a"}', values: 0 1x59}
      - {series: 'leafward_sink_events_expired_total{agent="a"}', values: 0 1x59}
      - {series: 'leafward_sink_raises_set_aside{agent="a"}', values: 0 1x59}
      - {series: 'leafward_memory_shed_total{agent="a", share="sinks"}', values: 0 9x59}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2m
        exp_samples:
          - {labels: '{alertname="LeafwardEventsExpired"}', value: 1}
          - {labels: '{alertname="LeafwardEventsSetAside"}', value: 1}
          - {labels: '{alertname="LeafwardMemoryShort"}', value: 1}
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples: [{labels: '{alertname="LeafwardAlarmNotDelivered"}', value: 1}]
  - interval: 1m
    input_series:
      - {series: leafward_operator_leader, values: 1x60}
      - {series: 'leafward_link_behind{agent="a"}', values: 1x60}
      - {series: 'leafward_readings_dropped_total{agent="a"}', values: 0 9x59}
      - {series: 'leafward_duplicate_agents{agent="a"}', values: 1x60}
      - {series: 'leafward_failed_over{agent="a"}', values: 1x60}
      - {series: 'leafward_ancestors_failing{agent="a"}', values: 1x60}
      - {series: 'leafward_link_name_failing{agent="a"}', values: 1x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 1m
        exp_samples: [{labels: '{alertname="LeafwardReadingsDropped"}', value: 1}]
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - {labels: '{alertname="LeafwardLinkBehind"}', value: 1}
          - {labels: '{alertname="LeafwardDuplicateAgent"}', value: 1}
          - {labels: '{alertname="LeafwardFailedOver"}', value: 1}
          - {labels: '{alertname="LeafwardAncestorNotAnswering"}', value: 1}
          - {labels: '{alertname="LeafwardNameNotResolving"}', value: 1}
  # Without a cluster no operator is missed, and the root reports a subtree that is not scraped.
  - interval: 1m
    input_series:
      - {series: 'leafward_agent_operated{agent="a"}', values: 0x60}
      - {series: 'leafward_history_failing{agent="a"}', values: 1x60}
      - {series: 'leafward_node_reachable{agent="a", node="a"}', values: 1x60}
      - {series: 'leafward_node_reachable{agent="a", node="b", parent="a"}', values: 0x60}
      - {series: 'leafward_node_reachable{agent="a", node="c", parent="b"}', values: 0x60}
    promql_expr_test:
      - expr: count by (alertname, agent, peer) (ALERTS{alertstate="firing"})
        eval_time: 45m
        exp_samples:
          - {labels: '{alertname="LeafwardHistoryFailing", agent="a"}', value: 1}
          - {labels: '{alertname="LeafwardLinkDown", agent="b", peer="a"}', value: 1}
  - interval: 1m
    input_series:
      - {series: 'leafward_agent_operated{agent="a"}', values: 1x60}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: '{alertname="LeafwardNoOperator"}', value: 1}]
