{{- define "reweave.selector" -}}
app.kubernetes.io/name: reweave
app.kubernetes.io/component: operator
{{- end }}

{{- define "reweave.labels" -}}
{{ include "reweave.selector" . }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{- end }}

{{/* The names are fixed, so that Helm refuses a second release: one operator serves all namespaces. */}}
{{- define "reweave.metadata" -}}
name: reweave-operator
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "reweave.labels" . | nindent 2 }}
{{- end }}

{{- define "reweave.monitoringMetadata" -}}
{{ include "reweave.metadata" . }}
  {{- with .Values.monitoring.labels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "reweave.image" -}}
{{ required "set image.repository to where you pushed the image" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}
