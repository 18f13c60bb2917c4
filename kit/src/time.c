/* Clocks, delays and pause(9). */
#include <sys/systm.h>

void
nanouptime(struct timespec *now)
{
	clock_gettime(CLOCK_MONOTONIC, now);
}

void
microuptime(struct timeval *now)
{
	struct timespec exact;

	nanouptime(&exact);
	*now = (struct timeval){ exact.tv_sec, exact.tv_nsec / 1000 };
}

void
microtime(struct timeval *now)
{
	gettimeofday(now, NULL);
}

sbintime_t
sbinuptime(void)
{
	struct timespec now;

	nanouptime(&now);
	return (now.tv_sec * SBT_1S + nstosbt(now.tv_nsec));
}

static sbintime_t
to_sbt(const struct timeval *time)
{
	return (time->tv_sec * SBT_1S + ustosbt(time->tv_usec));
}

int
tvtohz(const struct timeval *time)
{
	int64_t seconds = qmin(qmax(time->tv_sec, -INT_MAX), INT_MAX);
	int64_t microseconds = qmax(seconds * 1000000 + time->tv_usec, 0);

	/* One more stands for the tick that has partly gone. */
	return ((int)qmin(howmany(microseconds, tick) + 1, INT_MAX));
}

int
ratecheck(struct timeval *last, const struct timeval *interval)
{
	struct timeval now;

	microuptime(&now);
	if (timerisset(last) && to_sbt(&now) < to_sbt(last) + to_sbt(interval))
		return (0);
	*last = now;
	return (1);
}

int
ppsratecheck(struct timeval *last, int *count, int limit)
{
	static const struct timeval second = { 1, 0 };

	if (ratecheck(last, &second))
		*count = 0;
	return (++*count <= limit || limit < 0);
}

void
DELAY(int microseconds)
{
	/* The host cannot sleep for less than this. */
	const sbintime_t shortest_sleep = 60 * SBT_1US;
	sbintime_t end = sbinuptime() + ustosbt(microseconds), left;

	while ((left = end - sbinuptime()) > 0) {
		if (left > shortest_sleep)
			nanosleep(&(struct timespec){ left / SBT_1S, sbttons(left % SBT_1S) }, NULL);
	}
}

int
busdma_kit_ticks_until(sbintime_t sbt, int flags)
{
	if (sbt == 0)
		return (0);
	if ((flags & C_ABSOLUTE) != 0)
		sbt -= sbinuptime();
	return (sbt <= 0 ? 1 : (int)MIN((sbt - 1) / tick_sbt + 1, INT_MAX));
}

int
busdma_kit_pause(const char *wmesg, int timo)
{
	static const char never_woken;

	return (tsleep(&never_woken, 0, wmesg, imax(timo, 1)));
}
