{{- $monitoring := .Values.monitoring }}
{{- $name := include "leafward.name" . }}
{{- if $monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.monitoringLabels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "leafward.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - {port: health, path: /metrics}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ $name }}-agents
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.monitoringLabels" . | nindent 4 }}
spec:
  namespaceSelector:
    {{- with .Values.watchNamespace }}
    matchNames: [{{ quote . }}]
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels: {app.kubernetes.io/name: leafward}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [agent, scenario-agent]}
  podMetricsEndpoints:
    - {port: metrics, path: /metrics}
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.monitoringLabels" . | nindent 4 }}
spec: {{- .Files.Get "alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboards }}
{{- range $path, $text := .Files.Glob "dashboards/*.json" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-{{ base $path | trimSuffix ".json" }}-dashboard
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "leafward.monitoringLabels" $ | nindent 4 }}
    {{- if not (hasKey $monitoring.labels "grafana_dashboard") }}
    grafana_dashboard: "1"
    {{- end }}
data:
  leafward-{{ base $path }}: {{ toString $text | toJson }}
{{- end }}
{{- end }}
