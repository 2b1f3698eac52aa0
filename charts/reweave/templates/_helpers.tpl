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

{{/* The names are fixed, so that Helm refuses a second release: one operator serves a whole Kubernetes. */}}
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
{{- $repository := required "set image.repository to where you pushed the image" .Values.image.repository -}}
{{- if .Values.image.digest -}}
{{ $repository }}@{{ .Values.image.digest }}
{{- else -}}
{{ $repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end -}}
{{- end }}

{{- define "reweave.platformAssignsUser" -}}
{{- if or .Values.platformAssignsUser (.Capabilities.APIVersions.Has "security.openshift.io/v1") }}true{{ end -}}
{{- end }}

{{/* Those fields of a dict that are not empty. Kubernetes drops the others, and Argo CD would show that as drift. */}}
{{- define "reweave.given" -}}
{{- range $name, $value := . }}
{{- if $value }}
{{ $name }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{/* Of an Ingress or an HTTPRoute, given the root and its section of the values. */}}
{{- define "reweave.routeMetadata" -}}
{{- $root := index . 0 }}
{{- $route := index . 1 -}}
name: {{ print $route.cluster "-s3" | quote }}
namespace: {{ $route.namespace | default $root.Release.Namespace | quote }}
labels:
  {{- include "reweave.labels" $root | nindent 2 }}
{{- include "reweave.given" (dict "annotations" $route.annotations) }}
{{- end }}
