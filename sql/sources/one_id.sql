-- An id to show in a message.
SELECT {% for id in ids %}min({{ id.as_text(d) }}){{ ', ' if not loop.last }}{% endfor %} FROM {{ rows }} AS source
