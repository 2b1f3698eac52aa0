{{- if (.Values.ingress).enabled }}
{{- with .Values.ingress }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "reweave.routeMetadata" (list $ .) | nindent 2 }}
spec:
  {{- include "reweave.given" (dict "ingressClassName" .className) | indent 2 }}
  {{- if .tlsSecret }}
  tls:
    - {hosts: {{ toJson .hosts }}, secretName: {{ .tlsSecret | quote }}}
  {{- end }}
  rules:
    {{- range .hosts }}
    - host: {{ . | quote }}
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: {{ print $.Values.ingress.cluster "-s3" | quote }}
                port: {number: {{ $.Values.ingress.servicePort }}}
    {{- else }}
    {{- fail "set ingress.hosts" }}
    {{- end }}
{{- end }}
{{- end }}
{{- if (.Values.httpRoute).enabled }}
{{- with .Values.httpRoute }}
{{- if not (and .hosts .parentRefs) }}
{{- fail "set httpRoute.hosts and httpRoute.parentRefs" }}
{{- end }}
---
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "reweave.routeMetadata" (list $ .) | nindent 2 }}
spec:
  # With all that Kubernetes would fill in, which Argo CD shows as drift.
  parentRefs:
    {{- range .parentRefs }}
    - {{ merge (dict) . (dict "group" "gateway.networking.k8s.io" "kind" "Gateway") | toJson }}
    {{- end }}
  hostnames: {{ toJson .hosts }}
  rules:
    - matches: [{path: {type: PathPrefix, value: /}}]
      backendRefs:
        - {group: "", kind: Service, name: {{ print .cluster "-s3" | quote }}, port: {{ .servicePort }}, weight: 1}
      # A large object takes longer than a Gateway would wait.
      timeouts: {request: 0s}
{{- end }}
{{- end }}
