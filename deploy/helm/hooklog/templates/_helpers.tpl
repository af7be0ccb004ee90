{{- define "hooklog.name" -}}
{{ contains "hooklog" .Release.Name | ternary .Release.Name (printf "%s-hooklog" .Release.Name) }}
{{- end }}

{{- define "hooklog.selector" -}}
app.kubernetes.io/name: hooklog
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "hooklog.metadata" -}}
name: {{ include "hooklog.name" . }}
labels:
  {{- include "hooklog.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "hooklog.refuseMistakes" -}}
{{- if and (eq .Values.database "sqlite") (gt (int .Values.replicas) 1) }}
  {{- fail "SQLite serves one node; for more replicas, set database to postgresql" }}
{{- end }}
{{- range .Values.args }}
  {{- if regexMatch "^--(admin-token|secret-key|other-secret-key|database-url|smtp-url|outbox)(=|$)" . }}
    {{- fail (printf "%s is a secret; put its variable in the Secret, not in args" (first (splitList "=" .))) }}
  {{- end }}
  {{- if regexMatch "^--(listen|data-dir|demo)(=|$)" . }}
    {{- fail (printf "the chart decides where hooklog listens and keeps its data; take %s out of args" .) }}
  {{- end }}
{{- end }}
{{- end }}
