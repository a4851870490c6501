"""The worst cases of given gains, by plain recursions and a certificate of their own."""
