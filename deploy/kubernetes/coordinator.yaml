# Either pod will do for a player or a command, since a standby points to the leader.
apiVersion: v1
kind: Service
metadata:
  name: tallyline
spec:
  selector: {app.kubernetes.io/name: tallyline-coordinator}
  ports:
    - {name: grpc, port: 7400, targetPort: 7400}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tallyline-coordinator
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tallyline-coordinator}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tallyline-coordinator
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: tallyline-coordinator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tallyline-coordinator}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tallyline-coordinator}
      containers:
        - name: coordinator
          image: tallyline
          args:
            - coordinator
            - --listen=0.0.0.0:7400
            - --advertise=http://$(POD_IP):7400
            - --config=/config/tallyline.toml
            - --store-password-file=/tokens/admin/store.password
            - --admin-token-file=/tokens/admin/admin.token
            - --link-token-file=/tokens/link/link.token
          env:
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
            - name: TALLYLINE_STORE
              valueFrom: {secretKeyRef: {name: tallyline-coordinator, key: store.url}}
          ports:
            - {containerPort: 7400}
          # The port opens once the store is loaded, which takes a while with very many trackers.
          startupProbe:
            httpGet: {path: /healthz, port: 7400}
            periodSeconds: 1
            failureThreshold: 120
          # A standby is ready too. A pod that has never reached its database is not, so a rollout with a wrong URL
          # stops and leaves the working pods alone.
          readinessProbe:
            httpGet: {path: /readyz, port: 7400}
          # This does not depend on the database, since a restart would not bring that back.
          livenessProbe:
            httpGet: {path: /healthz, port: 7400}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /config, readOnly: true}
            - {name: admin, mountPath: /tokens/admin, readOnly: true}
            - {name: link, mountPath: /tokens/link, readOnly: true}
      volumes:
        - {name: config, configMap: {name: tallyline-config}}
        - {name: admin, secret: {secretName: tallyline-coordinator}}
        - {name: link, secret: {secretName: tallyline-link}}
