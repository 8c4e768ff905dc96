-- Never CASCADE: users build their own views on ours.
DROP TABLE IF EXISTS {{ table }}
