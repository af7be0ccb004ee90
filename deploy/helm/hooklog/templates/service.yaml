apiVersion: v1
kind: Service
metadata:
  {{- include "hooklog.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "hooklog.selector" . | nindent 4 }}
  ports:
    - {name: http, port: {{ .Values.service.port }}, targetPort: http}
