apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "leafward.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "leafward.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "leafward.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "leafward.labels" . | nindent 8 }}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080", prometheus.io/path: /metrics}
    spec:
      serviceAccountName: {{ include "leafward.name" . }}
      enableServiceLinks: false
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "leafward.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --listen=0.0.0.0:8080
            - {{ printf "--agent-image=%s" (include "leafward.image" .) | quote }}
            - --agent-pull-policy={{ .Values.image.pullPolicy }}
            - --agent-max-unavailable={{ .Values.agents.maxUnavailable }}
            - --agent-tls={{ .Values.tls.enabled }}
            {{- with .Values.agents.storage }}
            - --agent-volume-size={{ ternary .size "none" .enabled }}
            {{- with .className }}
            - {{ printf "--agent-volume-class=%s" . | quote }}
            {{- end }}
            {{- end }}
            {{- range .Values.agents.env }}
            {{- /* $ is escaped, so that Kubernetes expands $(NAME) in the agent's pod and not here. */}}
            - {{ printf "--agent-env=%s" (toJson .) | replace "$" "$$" | quote }}
            {{- end }}
            - --job-memory-limit={{ .Values.jobs.memoryLimit }}
            - --lease={{ include "leafward.name" . }}
            - --identity=$(POD_NAME)
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--agent-pull-secret=%s" .name | quote }}
            {{- end }}
            {{- range .Values.image.architectures }}
            - --agent-arch={{ . }}
            {{- end }}
            {{- with .Values.watchNamespace }}
            - --namespace={{ . }}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          ports:
            - {name: health, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 3
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 20
            timeoutSeconds: 5
          resources: {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      {{- with .Values.image.architectures }}
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions:
                  - {key: kubernetes.io/arch, operator: In, values: {{ toJson . }}}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              preference:
                matchExpressions:
                  - {key: kubernetes.io/arch, operator: In, values: [{{ first . }}]}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{- toYaml . | nindent 8 }}
      {{- end }}
