SELECT {{ measures | join(', ') }} FROM {{ table }}
