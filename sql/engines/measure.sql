SELECT {{ measures | join(', ') }} FROM {{ table }} AS measured
