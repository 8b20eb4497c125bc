# Needs Kubernetes 1.28 or later (for the pod-index label), the image from deploy/container, and a
# claim named tangentd-banks that holds current.bank. Shard I publishes at tangentd-I.tangentd:5600.
# To reload one: kubectl exec tangentd-0 -- tangentd ctl reload
apiVersion: v1
kind: ConfigMap
metadata:
  name: tangentd
data:
  tangentd.toml: |
    bank = "/banks/current.bank"
    dastard = "dastard"  # the readout computer's name
    publish = "tcp://0.0.0.0:5600"
    metrics = "0.0.0.0:5603"
---
apiVersion: v1
kind: Service
metadata:
  name: tangentd
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # subscribers must be able to connect before the first event
  selector: {app: tangentd}
  ports:
    - {name: events, port: 5600}
    - {name: metrics, port: 5603}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tangentd
spec:
  serviceName: tangentd
  replicas: 4  # keep equal to the N in --shard below
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: tangentd}
  template:
    metadata:
      labels: {app: tangentd}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: serve
          image: tangentd:0.3.0
          args: [serve, --config=/etc/tangentd/tangentd.toml, "--shard=$(SHARD)/4"]
          env:
            - name: SHARD
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          ports:
            - {name: events, containerPort: 5600}
            - {name: metrics, containerPort: 5603}
          # The event loop itself answers /metrics, so that probe fails if it hangs.
          startupProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 6
          readinessProbe:
            tcpSocket: {port: events}
          resources:
            requests: {cpu: "2", memory: 768Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/tangentd, readOnly: true}
            - {name: banks, mountPath: /banks, readOnly: true}
            - {name: cache, mountPath: /cache}
      volumes:
        - {name: cache, emptyDir: {}}
        - name: config
          configMap: {name: tangentd}
        - name: banks
          persistentVolumeClaim: {claimName: tangentd-banks, readOnly: true}
