SHOW {{ kind }}{{ ' IN ' ~ namespace if namespace }}
