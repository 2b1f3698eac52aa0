{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "reweave.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "reweave.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 9001, protocol: TCP}]
      {{- include "reweave.given" (dict "from" .Values.networkPolicy.metricsFrom) | indent 6 }}
{{- range .Values.networkPolicy.namespaces | default (list .Release.Namespace) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: reweave-clusters
  namespace: {{ . | quote }}
  labels:
    {{- include "reweave.labels" $ | nindent 4 }}
spec:
  podSelector: &storage
    matchExpressions: [{key: reweave.io/cluster, operator: Exists}]
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 9000, protocol: TCP}]
      {{- include "reweave.given" (dict "from" $.Values.networkPolicy.s3From) | indent 6 }}
    - ports: [{port: 9001, protocol: TCP}]
      {{- include "reweave.given" (dict "from" $.Values.networkPolicy.metricsFrom) | indent 6 }}
    - ports: [{port: 7000, protocol: TCP}, {port: 2379, protocol: TCP}, {port: 2380, protocol: TCP}]
      from:
        - podSelector: *storage
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}}
          podSelector:
            matchLabels:
              {{- include "reweave.selector" $ | nindent 14 }}
{{- end }}
{{- end }}
