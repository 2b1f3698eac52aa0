{{- if and (.Values.priorityClass).create (.Values.priorityClass).name }}
apiVersion: scheduling.k8s.io/v1
kind: PriorityClass
metadata:
  name: {{ .Values.priorityClass.name | quote }}
  labels:
    {{- include "reweave.labels" . | nindent 4 }}
  annotations: {helm.sh/resource-policy: keep}
value: {{ int .Values.priorityClass.value }}
description: Reweave's pods cannot leave their disks, and other pods depend on them.
{{- end }}
