"""The models of the outcome and of the treatment: a sample in, and a frozen model out, behind `contract.Models`."""
