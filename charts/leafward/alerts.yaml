# A Prometheus rule file. The chart wraps it in a PrometheusRule, and a plain Prometheus can load it
# unchanged. A Scenario's agents have a `scenario` label, and their faults are injected on purpose.
groups:
  - name: leafward
    rules:
      - alert: LeafwardNoOperator
        # Without a cluster there is no operator to miss.
        expr: >-
          (sum(leafward_operator_leader)
          or 0 * count(leafward_agent_operated == 1)
          or 0 * count(last_over_time(leafward_operator_leader[1d]))) < 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: No Leafward operator leads.
          description: Rules go on running, but no edit takes effect. See the operator's pods and log.
      - alert: LeafwardNodesNotReady
        expr: leafward_topology_nodes - leafward_topology_ready_nodes > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Some nodes of a Topology are not ready.
          description: "{{ $value }} not ready. See kubectl describe topology -n {{ $labels.resource_namespace }} {{ $labels.topology }}"
      - alert: LeafwardObjectsStalled
        expr: sum by (kind) (leafward_operator_objects{kind=~"Topology|Rule", state="stalled"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A Topology or a Rule is refused, and waits for an edit.
          description: "{{ $value }} stalled. See kubectl get {{ $labels.kind }}.leafward.dev -A"
      - alert: LeafwardObjectsBlocked
        expr: sum by (kind) (leafward_operator_blocked_objects) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A Topology or a Rule lacks something that it needs, so its latest version may not run.
          description: "{{ $value }} blocked. See kubectl get {{ $labels.kind }}.leafward.dev -A"
      - alert: LeafwardManifestsFailing
        expr: leafward_manifests_failing{scenario=""} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An agent has refused an edit of its manifests, or cannot save them.
          description: "{{ $labels.agent }} of {{ $labels.topology }} runs the last valid manifests. Its log and its /v1/status have the cause."
      - alert: LeafwardLinkDown
        # The lower end of a dead link often cannot be scraped. The root's report then stands in for
        # it, and names only the highest node of a subtree that is cut off.
        expr: >-
          (leafward_link_up{scenario=""} == 0
          or on (namespace, topology, agent, peer)
          label_replace(label_replace(
          leafward_node_reachable{scenario=""} and on (namespace, topology, parent)
          label_replace(leafward_node_reachable{scenario=""} == 1, "parent", "$1", "node", "(.*)"),
          "agent", "$1", "node", "(.*)"), "peer", "$1", "parent", "(.*)")) < 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An agent is down or cut off.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has no link to {{ $labels.peer }}. If it still runs, its rules go on, and its events wait."
      - alert: LeafwardFailedOver
        expr: leafward_failed_over{scenario=""} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An agent has lost its parent, and is linked to an ancestor.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has failed over. The rules run on, except for those that need its parent's own sensors. The Topology's status names the stand-in."
      - alert: LeafwardAncestorNotAnswering
        expr: leafward_ancestors_failing{scenario=""} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An agent could not fail over.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has an ancestor that has never answered it. Its status has the URL and the cause."
      - alert: LeafwardAgentCongested
        expr: avg_over_time(leafward_agent_congested{scenario=""}[5m]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An uplink is too slow for what is sent over it.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has a long queue for its uplink or its disk. See leafward explain for rules that could run lower."
      - alert: LeafwardLinkBehind
        expr: avg_over_time(leafward_link_behind{scenario=""}[5m]) > 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The rules above a slow link get their input late.
          description: "Messages from {{ $labels.agent }} of {{ $labels.topology }} wait for seconds on their way to {{ $labels.peer }}. Its own rules go on."
      - alert: LeafwardReadingsDropped
        expr: increase(leafward_readings_dropped_total{scenario=""}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A full queue has lost readings.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has dropped readings for its {{ $labels.queue }}, so the rules above may have missed a condition."
      - alert: LeafwardDuplicateAgent
        expr: leafward_duplicate_agents{scenario=""} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Two agents run under one node's name.
          description: "{{ $labels.agent }} of {{ $labels.topology }} is refused as a duplicate, or refuses one. Its status names the node. Stop one of the two."
      - alert: LeafwardNameNotResolving
        expr: leafward_link_name_failing{scenario=""} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: An agent cannot look up its peer's name.
          description: "{{ $labels.agent }} of {{ $labels.topology }} uses the last address of {{ $labels.peer }}, and would not find a new one. Check DNS."
      - alert: LeafwardRuleFailing
        expr: leafward_rule_failing{scenario=""} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A rule is stopped, or far behind its input.
          description: "{{ $labels.rule }} on {{ $labels.agent }} of {{ $labels.topology }} raises and clears nothing in time. The Rule's status has the cause."
      - alert: LeafwardRuleStopped
        expr: increase(leafward_rule_stops_total{scenario=""}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A rule was stopped, and may have missed events.
          description: "{{ $labels.agent }} of {{ $labels.topology }} tries it again by itself. The Rule's status has the cause."
      - alert: LeafwardSinkFailing
        expr: leafward_sinks_failing{scenario=""} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Events do not reach a sink.
          description: "{{ $labels.agent }} of {{ $labels.topology }} keeps them and tries again. The Rule's status has the cause."
      - alert: LeafwardEventsSetAside
        expr: increase(leafward_sink_events_set_aside_total{scenario=""}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A sink refuses some events.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has set them aside, and sends the later ones. The Rule's status has the sink's answer."
      - alert: LeafwardEventsExpired
        expr: increase(leafward_sink_events_expired_total{scenario=""}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Events were too late for a sink, so a command may not have been given.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has dropped them, as the sink's expiresAfter asks. The Rule's status has the cause."
      - alert: LeafwardAlarmNotDelivered
        expr: leafward_sink_raises_set_aside{scenario=""} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A sink has refused an alarm that still holds.
          description: "{{ $labels.agent }} of {{ $labels.topology }} sends it again when the sink's URL or Secret is edited. The Rule's status has the sink's answer."
      - alert: LeafwardMemoryShort
        expr: increase(leafward_memory_shed_total{scenario=""}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: An agent has used up a share of its memory budget.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has too little memory for its {{ $labels.share }}. See the Topology's status, and raise the node's limits.memory if the load is wanted."
      - alert: LeafwardBrokerDown
        expr: leafward_mqtt_connected{scenario=""} < 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An agent cannot read its sensors from their broker.
          description: "{{ $labels.agent }} of {{ $labels.topology }} gets no MQTT messages. The Topology's status has the cause."
      - alert: LeafwardSensorFailing
        expr: leafward_mqtt_sensors_failing{scenario=""} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A sensor's messages give no readings, or its subscription is refused.
          description: "{{ $value }} failing on {{ $labels.agent }} of {{ $labels.topology }}. The Topology's status has the names and the causes."
      - alert: LeafwardDiskFailing
        expr: leafward_disk_failing{scenario=""} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: An agent's disk is full or damaged.
          description: "{{ $labels.agent }} of {{ $labels.topology }} runs from memory, and a restart would lose its state. The Topology's status has the cause."
      - alert: LeafwardHistoryFailing
        expr: leafward_history_failing{scenario=""} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The root cannot write its history of events.
          description: "{{ $labels.agent }} of {{ $labels.topology }} still delivers events, but leafward events will lack them. Its log has the cause."
      - alert: LeafwardEventsDropped
        expr: increase(leafward_events_dropped_total{scenario=""}[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: A full queue has lost events.
          description: "{{ $labels.agent }} of {{ $labels.topology }} has dropped events from the queue for its {{ $labels.queue }}."
      - alert: LeafwardReadingsRefused
        expr: rate(leafward_readings_refused_total{scenario=""}[15m]) > 0
        for: 30m
        labels: {severity: info}
        annotations:
          summary: An agent keeps refusing readings.
          description: "{{ $labels.agent }} of {{ $labels.topology }} gets values that it cannot read, or that are dated in the future."
      - alert: LeafwardSlowEvents
        expr: histogram_quantile(0.99, sum by (le, namespace, topology, rule) (rate(leafward_event_delay_seconds_bucket{scenario=""}[10m]))) > 5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A rule's events are late.
          description: "One in a hundred events of {{ $labels.rule }} in {{ $labels.topology }} takes over 5 s. The latency dashboard shows where."
      - alert: LeafwardClocksApart
        expr: abs(leafward_link_clock_offset_seconds{scenario=""}) > 10
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Two hosts' clocks are over 10 s apart.
          description: "{{ $labels.agent }} and {{ $labels.peer }} of {{ $labels.topology }} disagree, which shifts maxAge and windows. Check NTP."
