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
    spec:
      serviceAccountName: reweave-operator
      priorityClassName: {{ .Values.priorityClassName | quote }}
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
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
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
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
            {{- if (.Values.admin).tlsSecret }}
            - --admin-tls-dir=/admin-tls
          volumeMounts:
            - {name: admin-tls, mountPath: /admin-tls}
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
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
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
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
