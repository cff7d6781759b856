{{- if .Values.networkPolicy.enabled }}
# The operator serves nothing but its probes and its metrics.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "leafward.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{- include "leafward.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8080, protocol: TCP}]
      from: {{- include "leafward.scrapers" . | nindent 8 }}
{{- range .Values.networkPolicy.namespaces | default (list (.Values.watchNamespace | default .Release.Namespace)) }}
---
# Egress stays open, since brokers, Modbus devices and webhooks may be anywhere.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "leafward.name" $ }}-agents
  namespace: {{ . | quote }}
  labels: {{- include "leafward.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: leafward}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: NotIn, values: [operator]}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7701, protocol: TCP}]
      from: {{- include "leafward.scrapers" $ | nindent 8 }}
    - ports: [{port: 7700, protocol: TCP}, {port: 7702, protocol: TCP}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: leafward}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}}
          podSelector:
            matchLabels: {{- include "leafward.selector" $ | nindent 14 }}
        {{- with $.Values.networkPolicy.from }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}
{{- end }}
