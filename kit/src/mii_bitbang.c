/* The management frames of IEEE 802.3's clause 22, a bit at a time. */
#include <dev/mii/mii_bitbang.h>

/* The start bits and the operation. */
#define READ 0x6
#define WRITE 0x5

static void
drive(device_t dev, mii_bitbang_ops_t ops, uint32_t bits)
{
	ops->mbo_write(dev, bits);
	DELAY(1);
}

/* The PHY takes a bit, or puts out the next, as the clock rises. */
static void
raise_clock(device_t dev, mii_bitbang_ops_t ops, uint32_t bits)
{
	drive(dev, ops, bits | ops->mbo_bits[MII_BIT_MDC]);
}

static void
send_bits(device_t dev, mii_bitbang_ops_t ops, uint32_t value, int count)
{
	while (count-- > 0) {
		uint32_t bits = ops->mbo_bits[MII_BIT_DIR_HOST_PHY] |
		    ((value >> count & 1) != 0 ? ops->mbo_bits[MII_BIT_MDO] : 0);

		drive(dev, ops, bits);
		raise_clock(dev, ops, bits);
	}
}

static uint32_t
receive_bits(device_t dev, mii_bitbang_ops_t ops, int count)
{
	uint32_t value = 0;

	while (count-- > 0) {
		drive(dev, ops, ops->mbo_bits[MII_BIT_DIR_PHY_HOST]);
		value = value << 1 | ((ops->mbo_read(dev) & ops->mbo_bits[MII_BIT_MDI]) != 0);
		raise_clock(dev, ops, ops->mbo_bits[MII_BIT_DIR_PHY_HOST]);
	}
	return (value);
}

void
mii_bitbang_sync(device_t dev, mii_bitbang_ops_t ops)
{
	send_bits(dev, ops, UINT32_MAX, 32);
}

static void
begin_frame(device_t dev, mii_bitbang_ops_t ops, int operation, int phy, int reg)
{
	mii_bitbang_sync(dev, ops);
	send_bits(dev, ops, (uint32_t)(operation << 10 | (phy & 31) << 5 | (reg & 31)), 14);
}

int
mii_bitbang_readreg(device_t dev, mii_bitbang_ops_t ops, int phy, int reg)
{
	begin_frame(dev, ops, READ, phy, reg);
	/* Two bits turn the wire round. A PHY that is there pulls the second low. */
	uint32_t answer = receive_bits(dev, ops, 18);
	drive(dev, ops, ops->mbo_bits[MII_BIT_DIR_HOST_PHY]);
	return ((answer & 0x10000) != 0 ? 0 : (int)(answer & 0xffff));
}

void
mii_bitbang_writereg(device_t dev, mii_bitbang_ops_t ops, int phy, int reg, int value)
{
	begin_frame(dev, ops, WRITE, phy, reg);
	send_bits(dev, ops, 0x20000 | ((uint32_t)value & 0xffff), 18);
	drive(dev, ops, ops->mbo_bits[MII_BIT_DIR_HOST_PHY]);
}
