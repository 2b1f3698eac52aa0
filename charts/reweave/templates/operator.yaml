{{- $assigned := include "reweave.platformAssignsUser" . }}
{{- $priority := (.Values.priorityClass).name }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "reweave.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels:
      {{- include "reweave.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "reweave.labels" . | nindent 8 }}
        {{- range $name, $value := .Values.podLabels }}
        {{- if hasKey (include "reweave.labels" $ | fromYaml) $name }}
        {{- fail (print "podLabels: the chart sets " $name " itself") }}
        {{- end }}
        {{ $name | quote }}: {{ $value | quote }}
        {{- end }}
      {{- include "reweave.given" (dict "annotations" .Values.podAnnotations) | indent 6 }}
    spec:
      serviceAccountName: reweave-operator
      {{- include "reweave.given" (dict "priorityClassName" (.Values.priorityClassName | default $priority)) | indent 6 }}
      {{- include "reweave.given" (pick .Values "imagePullSecrets" "nodeSelector" "tolerations") | indent 6 }}
      # Repair must not be lost with the node or the rack that it is needed for.
      topologySpreadConstraints:
        {{- range list "topology.kubernetes.io/zone" "topology.reweave.io/rack" "kubernetes.io/hostname" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "reweave.selector" $ | nindent 14 }}
        {{- end }}
      {{- $pod := dict "runAsNonRoot" true "seccompProfile" (dict "type" "RuntimeDefault") }}
      {{- if not $assigned }}
      {{- $pod = merge $pod (dict "runAsUser" 65532 "runAsGroup" 65532 "fsGroup" 65532) }}
      {{- end }}
      securityContext: {{ mergeOverwrite $pod (.Values.podSecurityContext | default dict) | toJson }}
      {{- with (.Values.admin).tlsSecret }}
      volumes:
        - name: admin-tls
          secret: {secretName: {{ . | quote }}, defaultMode: 0440}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "reweave.image" . | quote }}
          command: [reweave-operator]
          args:
            - {{ print "--agent-image=" (include "reweave.image" .) | quote }}
            - {{ print "--catalog-image=" .Values.catalogImage | quote }}
            {{- with $priority }}
            - {{ print "--priority-class=" . | quote }}
            {{- end }}
            {{- if $assigned }}
            - --platform-assigns-user
            {{- end }}
            {{- range .Values.namespaces }}
            - {{ print "--namespace=" . | quote }}
            {{- end }}
            {{- if (.Values.admin).tlsSecret }}
            - --admin-tls-dir=/admin-tls
          volumeMounts:
            - {name: admin-tls, mountPath: /admin-tls}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {apiVersion: v1, fieldPath: metadata.name}}
            {{- range .Values.extraEnv }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: 9001}
          resources: {{ toJson .Values.resources }}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          terminationMessagePolicy: FallbackToLogsOnError
          {{- $container := dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true }}
          {{- $container = set $container "capabilities" (dict "drop" (list "ALL")) }}
          securityContext: {{ mergeOverwrite $container (.Values.securityContext | default dict) | toJson }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "reweave.metadata" . | nindent 2 }}
    reweave.io/metrics: "true"
spec:
  clusterIP: None
  selector:
    {{- include "reweave.selector" . | nindent 4 }}
  ports:
    - {name: metrics, port: 9001}
{{- if and .Values.disruptionBudget (gt (int .Values.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "reweave.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "reweave.selector" . | nindent 6 }}
{{- end }}
