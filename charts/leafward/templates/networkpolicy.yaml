{{- if .Values.networkPolicy.enabled }}
# Nothing calls the operator but its own host's probes, which no policy stops.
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
{{- range .Values.networkPolicy.namespaces | default (list (.Values.watchNamespace | default .Release.Namespace)) }}
---
# Egress stays open, since brokers and webhooks may be anywhere.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "leafward.name" $ }}-agents
  namespace: {{ . | quote }}
  labels: {{- include "leafward.labels" $ | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: leafward, app.kubernetes.io/component: agent}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 7700, protocol: TCP}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: leafward, app.kubernetes.io/component: agent}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}}
          podSelector:
            matchLabels: {{- include "leafward.selector" $ | nindent 14 }}
        {{- with $.Values.networkPolicy.from }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}
{{- end }}
