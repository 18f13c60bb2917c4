/* Reaching a PHY by driving its two management wires. */
#ifndef BUSDMA_KIT_DEV_MII_MII_BITBANG_H
#define BUSDMA_KIT_DEV_MII_MII_BITBANG_H

#include <sys/bus.h>

/* The indices of mbo_bits, which gives each signal's place in the card's register. */
enum { MII_BIT_MDO, MII_BIT_MDI, MII_BIT_MDC, MII_BIT_DIR_HOST_PHY, MII_BIT_DIR_PHY_HOST, MII_NBITS };

typedef const struct mii_bitbang_ops {
	uint32_t (*mbo_read)(device_t dev);
	void (*mbo_write)(device_t dev, uint32_t bits);
	uint32_t mbo_bits[MII_NBITS];
} *mii_bitbang_ops_t;

void mii_bitbang_sync(device_t dev, mii_bitbang_ops_t ops);
/* 0 if no PHY answers. */
int mii_bitbang_readreg(device_t dev, mii_bitbang_ops_t ops, int phy, int reg);
void mii_bitbang_writereg(device_t dev, mii_bitbang_ops_t ops, int phy, int reg, int value);

#endif
