CFLAGS ?= -O3

example: example.c $NAME.c $NAME.h $NAME_data.h
	$(CC) -std=c99 -Wall -Wextra -pedantic $(CFLAGS) -o example example.c $NAME.c -lm

check: example
	./example

test: check

clean:
	rm -f example

.PHONY: check test clean
