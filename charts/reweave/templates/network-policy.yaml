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
    - {ports: [{port: 9001}], from: {{ toJson .Values.networkPolicy.metricsFrom }}}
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
    - {ports: [{port: 9000}], from: {{ toJson $.Values.networkPolicy.s3From }}}
    - {ports: [{port: 9001}], from: {{ toJson $.Values.networkPolicy.metricsFrom }}}
    - ports: [{port: 7000}, {port: 2379}, {port: 2380}]
      from:
        - podSelector: *storage
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: {{ $.Release.Namespace | quote }}}
          podSelector:
            matchLabels:
              {{- include "reweave.selector" $ | nindent 14 }}
{{- end }}
{{- end }}
