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
  # One of each for every node. Server-side apply needs `create` as well as `patch`.
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, patch, delete]
  # An agent's volume. Its annotations say under which placement it has served.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, watch, create, patch, delete]
  # An agent's address, or why it has not started.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  # The pods of Scenarios and Analyses, which get no rights of their own.
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [list, create, delete]
  # Why a Job has no pod, or a pod no volume.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  # Contexts and recordings are read. Results are written once, and no ConfigMap is ever edited.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch, create, delete]
  # Those that secretRef names are read. Certificates and tokens are written.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch{{ if .Values.tls.enabled }}, create, update, delete{{ end }}]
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
  # RBAC cannot narrow `create` to a name.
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
