/* The host's header, and the kernel's clocks. */
#ifndef BUSDMA_KIT_SYS_TIME_H
#define BUSDMA_KIT_SYS_TIME_H

#include_next <sys/time.h>

#include <sys/types.h>

#include <time.h>

/* An sbintime_t counts seconds, with 32 bits of fraction. */
#define SBT_1S ((sbintime_t)1 << 32)
#define SBT_1M (SBT_1S * 60)
#define SBT_1MS (SBT_1S / 1000)
#define SBT_1US (SBT_1S / 1000000)
#define SBT_1NS (SBT_1S / 1000000000)
#define SBT_MAX INT64_MAX

#define mstosbt(count) busdma_kit_to_sbt(count, 1000)
#define ustosbt(count) busdma_kit_to_sbt(count, 1000000)
#define nstosbt(count) busdma_kit_to_sbt(count, 1000000000)
#define sbttoms(sbt) busdma_kit_from_sbt(sbt, 1000)
#define sbttous(sbt) busdma_kit_from_sbt(sbt, 1000000)
#define sbttons(sbt) busdma_kit_from_sbt(sbt, 1000000000)

/* It rounds up, so that converting back gives the same count. */
static inline sbintime_t
busdma_kit_to_sbt(int64_t count, int64_t per_second)
{
	return (count / per_second * SBT_1S +
	    (count % per_second * SBT_1S + per_second - 1) / per_second);
}

static inline int64_t
busdma_kit_from_sbt(sbintime_t sbt, int64_t per_second)
{
	return (sbt / SBT_1S * per_second + sbt % SBT_1S * per_second / SBT_1S);
}

sbintime_t sbinuptime(void);
void microuptime(struct timeval *now);
void nanouptime(struct timespec *now);
void microtime(struct timeval *now);
#define getsbinuptime sbinuptime
#define getmicrouptime microuptime
#define getnanouptime nanouptime
#define getmicrotime microtime
#define time_uptime ((time_t)(sbinuptime() / SBT_1S))
#define time_second time(NULL)

struct bintime {
	time_t sec;
	uint64_t frac;
};

static inline void
binuptime(struct bintime *now)
{
	sbintime_t sbt = sbinuptime();

	*now = (struct bintime){ sbt / SBT_1S, (uint64_t)sbt << 32 };
}

static inline struct timeval
sbttotv(sbintime_t sbt)
{
	return ((struct timeval){ sbt / SBT_1S, sbttous(sbt % SBT_1S) });
}

#define timevaladd(time, more) timeradd(time, more, time)
#define timevalsub(time, less) timersub(time, less, time)
#define timevalcmp timercmp
#define timevalclear timerclear
#define timevalisset timerisset

int ratecheck(struct timeval *last, const struct timeval *interval);
int ppsratecheck(struct timeval *last, int *count, int limit);

#endif
