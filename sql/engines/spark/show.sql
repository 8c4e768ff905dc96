SHOW {{ kind }}{{ ' IN ' ~ namespace if namespace }} LIKE {{ d.literal(like) }}
