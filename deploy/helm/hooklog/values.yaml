image:
  # Required: where you pushed the image that you built from the Dockerfile.
  repository: ""
  # By default, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The name of your Secret, with HOOKLOG_ADMIN_TOKEN, HOOKLOG_SECRET_KEY and, for PostgreSQL, HOOKLOG_DATABASE_URL.
# Its other keys, such as HOOKLOG_SMTP_URL, become variables too.
secretName: hooklog

# `sqlite` is one node on a volume. `postgresql` is any number of nodes.
database: sqlite
replicas: 1

# For SQLite. It needs a block device, not a network file system such as NFS. `helm uninstall` leaves it.
volume:
  size: 20Gi
  storageClass: ""
  existingClaim: ""

# An upgrade replaces all nodes at once, because a node that must migrate waits until no older one runs.
# While the image's tag equals this value, they are replaced one at a time instead, with no gap.
rollingTag: ""

# Flags of `hooklog serve`, such as --public-url=https://hooks.example.com. Secrets go in the Secret.
args: []
# Further variables, as in a container's `env`.
env: []
# For files that flags name, such as --ca-file.
extraVolumes: []
extraVolumeMounts: []

service:
  port: 8080

ingress:
  # With a host, the chart creates an Ingress. Its controller must allow what "TLS in front" in docs/operations.md asks.
  # The host is also hooklog's public URL, unless `args` or `env` gives another.
  host: ""
  className: ""
  tlsSecretName: ""
  annotations: {}

resources:
  requests:
    cpu: 250m
    memory: 350Mi
  limits:
    memory: 1Gi

podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
