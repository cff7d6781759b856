{{- define "leafward.name" -}}
{{- if contains "leafward" .Release.Name -}}
{{ .Release.Name }}-operator
{{- else -}}
{{ .Release.Name | trunc 45 | trimSuffix "-" }}-leafward-operator
{{- end -}}
{{- end }}

{{- define "leafward.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{- /* Helm reads an unquoted numeric tag as a float, which would print as 2.026e+07. */ -}}
{{ .Values.image.repository }}:{{ ternary (int64 $tag) $tag (kindIs "float64" $tag) }}
{{- end }}

{{- define "leafward.selector" -}}
app.kubernetes.io/name: leafward
app.kubernetes.io/component: operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "leafward.labels" -}}
{{ include "leafward.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
helm.sh/chart: {{ printf "%s-%s" .Chart.Name .Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "leafward.monitoringLabels" -}}
{{ include "leafward.labels" . }}
{{- with .Values.monitoring.labels }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{- /* The NetworkPolicy peers that may scrape metrics. */ -}}
{{- define "leafward.scrapers" -}}
{{ toYaml (.Values.networkPolicy.metricsFrom | default (list (dict "namespaceSelector" dict))) }}
{{- end }}
