{{- $name := include "leafward.name" . }}
{{- $kind := ternary "ClusterRole" "Role" (empty .Values.watchNamespace) }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $name }}
  {{- with .Values.watchNamespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "leafward.labels" . | nindent 4 }}
rules:
  - apiGroups: [leafward.dev]
    resources: [topologies, rules, scenarios, analyses]
    verbs: [list, watch]
  - apiGroups: [leafward.dev]
    resources: [topologies/status, rules/status, scenarios/status, analyses/status]
    verbs: [patch]
  # Each node has a StatefulSet and a Service. Server-side apply needs `create` as well as `patch`.
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, patch, delete]
  # Each agent has a claim, whose annotations record the placement under which it was used.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, watch, create, patch, delete]
  # A pod's status gives an agent's address, or the reason why the agent has not started. The
  # operator deletes an outdated pod that is not ready, which some versions of Kubernetes never do.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, delete]
  # Jobs run Scenarios and Analyses. Their pods get no permissions of their own.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [list, create, delete]
  # Events explain why a Job has no pod, or why a pod has no volume.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  # The operator reads contexts and recordings, and creates results. It never edits a ConfigMap.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, delete]
  # The operator reads the Secrets that a secretRef names, and writes certificates, tokens, and
  # its copy of each Topology's last valid version.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, delete{{ if .Values.tls.enabled }}, update{{ end }}]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- with .Values.watchNamespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels: {{- include "leafward.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ .Release.Namespace | quote }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-lease
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.labels" . | nindent 4 }}
rules:
  # RBAC cannot restrict `create` to one name.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-lease
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $name }}-lease
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ .Release.Namespace | quote }}
