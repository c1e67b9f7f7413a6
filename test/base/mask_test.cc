#include "base/mask.h"

#include <gtest/gtest.h>

namespace specreds {
namespace {

TEST(Mask, HidesSecretsWhereverTheyAre) {
  Mask mask;
  mask.add_secret("first line\r\nline two\n");
  mask.add_variable("api_token", "t0ken");
  mask.add_variable("DATABASE_URL", "postgres://app:p@ss@db/app");
  mask.add_variable("PGDATA", "/data");
  EXPECT_EQ(mask.apply("first line two, t0ken, p@ss in /data", 100), "***, ***, *** in /data");
  EXPECT_EQ(mask.apply("abc t0ken", 6), "abc **...") << "it is cut short only afterwards";
  EXPECT_EQ(mask.apply("ALTER ROLE x password 'it''s' VALID", 100),
            "ALTER ROLE x password '***' VALID");
  EXPECT_EQ(mask.apply("IDENTIFIED BY 'cut sho", 100), "IDENTIFIED BY '***");
}

TEST(Mask, LeavesNothingThatSteersATerminal) {
  EXPECT_EQ(Mask().apply("\x1b[2J\a\r|\xc2\x9b|\x9b|\xe2\x80\xae|\tcaf\xc3\xa9", 100),
            "?[2J??|?|?|?|\tcaf\xc3\xa9");
}

}  // namespace
}  // namespace specreds
