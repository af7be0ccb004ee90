{{- include "hooklog.refuseMistakes" . }}
{{- $sqlite := eq .Values.database "sqlite" }}
{{- $tag := .Values.image.tag | default .Chart.AppVersion }}
{{- $secrets := list "HOOKLOG_ADMIN_TOKEN" "HOOKLOG_SECRET_KEY" }}
{{- if not $sqlite }}
  {{- $secrets = append $secrets "HOOKLOG_DATABASE_URL" }}
{{- end }}
{{- $publicHost := .Values.ingress.host }}
{{- range .Values.env }}
  {{- if eq .name "HOOKLOG_PUBLIC_URL" }}
    {{- $publicHost = "" }}
  {{- end }}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "hooklog.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    {{- if $sqlite }}
    type: Recreate
    {{- else if eq .Values.rollingTag $tag }}
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
    {{- else }}
    # The old nodes stop without waiting for the new ones, which may be waiting for them.
    type: RollingUpdate
    rollingUpdate: {maxSurge: 100%, maxUnavailable: 100%}
    {{- end }}
  selector:
    matchLabels:
      {{- include "hooklog.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "hooklog.selector" . | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations: {{ toJson . }}
      {{- end }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Attempts in flight finish first, and one may take a minute.
      terminationGracePeriodSeconds: 100
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: hooklog
          image: {{ printf "%s:%s" (required "set image.repository to where you pushed the image" .Values.image.repository) $tag | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: {{ prepend .Values.args "serve" | toJson }}
          envFrom:
            - secretRef: {name: {{ quote .Values.secretName }}}
          env:
            - {name: HOOKLOG_LISTEN, value: "0.0.0.0:8080"}
            {{- if $sqlite }}
            - {name: HOOKLOG_DATA_DIR, value: /data}
            {{- else }}
            # With an empty database URL, the node must fail, and not keep events in a folder that goes with its pod.
            - {name: HOOKLOG_DATA_DIR, value: /dev/null}
            {{- end }}
            {{- if and $publicHost (not (hasPrefix "*" $publicHost)) }}
            # Otherwise a link that a backend asks for through the Service would name the Service.
            - {name: HOOKLOG_PUBLIC_URL, value: {{ printf "https://%s" $publicHost | quote }}}
            {{- end }}
            # By name, so that no pod starts without them.
            {{- range $secrets }}
            - name: {{ . }}
              valueFrom:
                secretKeyRef: {name: {{ quote $.Values.secretName }}, key: {{ . }}}
            {{- end }}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          # A node answers nothing while it waits to migrate, or migrates. It gets a day for that.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 43200
          # Not /readyz: a restart does not help while the database is away.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          {{- if not $sqlite }}
          # The node goes on answering until the Service has stopped sending it requests.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          {{- end }}
          resources: {{ toJson .Values.resources }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            {{- if $sqlite }}
            - {name: data, mountPath: /data}
            {{- end }}
            {{- range .Values.extraVolumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        {{- if $sqlite }}
        - name: data
          persistentVolumeClaim:
            claimName: {{ .Values.volume.existingClaim | default (include "hooklog.name" .) | quote }}
        {{- end }}
        {{- range .Values.extraVolumes }}
        - {{ toJson . }}
        {{- end }}
      {{- if not $sqlite }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "hooklog.selector" . | nindent 14 }}
      {{- end }}
      {{- with .Values.image.pullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ quote . }}
        {{- end }}
      {{- end }}
      {{- with .Values.nodeSelector }}
      nodeSelector: {{ toJson . }}
      {{- end }}
      {{- with .Values.tolerations }}
      tolerations: {{ toJson . }}
      {{- end }}
      {{- with .Values.affinity }}
      affinity: {{ toJson . }}
      {{- end }}
