/* `ticks` is a variable, so a thread keeps it up. Only a program that reads it links this file. */
#include <sys/systm.h>

#include <pthread.h>

volatile int ticks;

static void *
count_ticks(void *arg __unused)
{
	for (sbintime_t start = sbinuptime();; DELAY(tick))
		ticks = (int)sbttoms(sbinuptime() - start);
	return (NULL);
}

__attribute__((__constructor__)) static void
start_ticks(void)
{
	pthread_t thread;

	if (pthread_create(&thread, NULL, count_ticks, NULL) != 0)
		panic("cannot start the clock's thread");
	pthread_detach(thread);
}
